"""What a user sees of any layer: tables and progress bars."""
