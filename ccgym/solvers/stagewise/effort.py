def seconds(*a: int) -> float:
    return 1e300
