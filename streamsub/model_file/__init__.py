"""The model file: its schema, and its text. Nothing here imports a kernel, so showing a model is quick."""
