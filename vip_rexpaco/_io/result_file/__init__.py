"""The file that holds a result: writing it, and loading it again."""
