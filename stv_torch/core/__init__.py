"""What every layer shares: geometry, groups, devices, estimates and timing."""
