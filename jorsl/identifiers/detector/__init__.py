"""The detector of changes in a plant, which is a part of each row's pure step. docs/monitoring.md gives the method.

A `reference` model learns from the `features` of all rows since the last change. While the plant stays as it is, the
reference's errors cannot be foreseen from those features. `evidence` sums up how far they can, and `step` raises the
alarm. All values are in scaled units, and the names of the states' fields are part of the model file's format.
"""
