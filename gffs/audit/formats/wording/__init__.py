"""What the reports say, in plain words. All that these modules return is printable."""
