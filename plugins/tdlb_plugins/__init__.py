"""The built-in plugins. They use the public interface only; copy one to start your own."""
