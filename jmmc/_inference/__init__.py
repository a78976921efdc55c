"""The verbs: `fit`, `sample` and `match`."""
