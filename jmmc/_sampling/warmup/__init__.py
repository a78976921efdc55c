"""From the prior to a frozen kernel: tempering, a search for modes, and settling."""
