"""Speed against fairly tuned peers. `make bench` runs it; docs/speed.md has the method."""
