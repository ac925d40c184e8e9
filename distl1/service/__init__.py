"""The job service behind `distl1 serve`. Its public interface is HTTP: nothing is exported."""
