"""Does the geometry explain the views? If not: which other one does, or how did they move?"""
