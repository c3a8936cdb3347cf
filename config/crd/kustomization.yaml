resources:
  - bases/cachetier.dev_cachetiers.yaml
  - bases/cachetier.dev_invalidationchannels.yaml
