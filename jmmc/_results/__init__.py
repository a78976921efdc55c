"""Results: diagnostics, the verdict, figures and storage."""
