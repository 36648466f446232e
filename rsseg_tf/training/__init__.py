"""Recipes, the tf.data pipeline, losses, schedules, the loop and the run folder."""
