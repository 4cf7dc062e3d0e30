"""A learner for models with a hidden state: the model, the filter that estimates it, and its noise levels."""
