"""The named sections that a matrix stores outside its seal: their directory and their reader."""
