_target_: mixfa.cli.tracking.CSVTracker
