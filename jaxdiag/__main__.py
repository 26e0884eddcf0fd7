"""`python -m jaxdiag`."""

from jaxdiag._cli.process import run

if __name__ == "__main__":
    run()
