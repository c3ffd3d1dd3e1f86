"""The parts of a timetable: schedules, bounds that move, and the terminal cost that moves with them."""
