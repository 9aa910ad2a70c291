"""What every experiment's results pass through: run folders, seeds, intervals, verdicts, CSV files and error bars."""
