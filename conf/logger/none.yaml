_target_: mixfa.cli.tracking.Tracker
