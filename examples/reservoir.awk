# A week of a reservoir. It stands for someone else's solver: it reads input.txt and state.txt, and writes both results.
{ value[$1] = $2 }
END {
    level = 0.9 * value["level"] + value["inflow"] - value["release"]
    printf "level %.17g\n", level > "state.txt"
    printf "RESERVOIR MODEL\nfinal level = %.17g\n", level > "output.txt"
}
