"""The general latent feature model (Valera, Pradier, Lomeli and Ghahramani).

numba's cache does not notice edits to a file whose functions another inlines or calls: after
changing pseudo.py or a kernel helper, touch sweep.py and anneal.py.
"""
