"""Coverage-guided fuzzing of the parsers of gffs, with atheris. A target is one module,
or one kind of volume in `volumes`."""
