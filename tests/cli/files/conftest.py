from tests.support.config_files import edit, fleet

__all__ = ["edit", "fleet"]
