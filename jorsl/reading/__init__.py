"""Reading a log, in steps: its container, its cells, its header, its columns and its clock."""
