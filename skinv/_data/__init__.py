"""What was measured: arrays, masks, noise, losses and penalties."""
