"""All that may break detailed balance: tuning, and relocating the chains."""
