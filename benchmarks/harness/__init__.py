"""What every study uses: runs, their stored results, and the tables that are made of them."""
