"""`jorsl stream`: a model between two pipes."""
