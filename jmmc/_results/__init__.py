"""Results: `Result`, its figures and its storage."""
