"""Text files as people save them: any common encoding, separator and number format."""
