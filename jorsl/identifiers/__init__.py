"""A plant's rows go in and predictions come out: the lags, the fault screen, and the learners' recipes."""
