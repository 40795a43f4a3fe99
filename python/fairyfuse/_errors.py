"""The exceptions."""


class Error(Exception):
    """Any failure of FairyFuse. The message names the cause and the remedy."""


class ArgumentError(Error, ValueError):
    """An argument is unknown, out of range, or at odds with another."""


class TooLongError(ArgumentError):
    """A text does not fit the model's context."""


class SchemaError(ArgumentError):
    """A schema or a grammar cannot be enforced."""


class FileError(Error):
    """A file is missing, damaged, or of a kind that does not run."""


class HubError(Error):
    """A download failed."""


class TemplateError(Error):
    """The model has no chat template, or the template failed."""


class ForkError(Error):
    """The process was forked after it had used FairyFuse."""
