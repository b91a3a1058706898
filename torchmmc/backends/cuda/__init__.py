"""The CUDA back end. Nothing of CUDA is imported until a card is used."""
