"""Value, score and information of each model, on plain arrays with rows on the last axis."""
