"""Jobs that join several stages: demo, doctor, compare, tune-crf and export."""
