"""``python -m ibm`` is the ``ibm`` command."""

from ibm.cli import main

if __name__ == "__main__":
    main()
