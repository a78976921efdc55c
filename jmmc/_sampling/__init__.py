"""Many chains at once: warm-up, frozen sampling, devices and checkpoints."""
