"""The shipped scenarios. This file only lets their folder be found in every kind of install."""
