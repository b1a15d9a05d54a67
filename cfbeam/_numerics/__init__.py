"""Linear algebra and random draws that know nothing of radio. Internal."""
