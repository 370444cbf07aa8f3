"""The spacecraft's engine, and the objectives that its use is judged by."""
