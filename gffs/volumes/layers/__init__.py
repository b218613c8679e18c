"""What turns one device into several: partition tables and volume managers."""
