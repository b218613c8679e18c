"""Files and folders behind a URL: HTTP, S3 and the other protocols of fsspec."""
