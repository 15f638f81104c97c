"""What a fit yields: summaries, diagnostics, predictions and scores."""
