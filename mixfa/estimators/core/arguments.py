from mixfa.utils.arguments import check_choice, check_count, check_positive, make_generator

__all__ = ["check_choice", "check_count", "check_positive", "make_generator"]
