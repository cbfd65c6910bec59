"""Whole tracks: links judged by the tracks they join, and bridges over missed detections."""
