import sys

from algorithms.cli.supervisor import command

sys.exit(command())
