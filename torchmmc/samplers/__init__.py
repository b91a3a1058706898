"""The named lists of transitions, their step and their schedule of warm-up."""
