from .app import create_app as create_app
from .core import Service as Service
