namespace: cachetier-system
resources:
  - ../crd
  - ../rbac
  - ../manager
# No image is published: name the one that you pushed, here or in an overlay. The cache pods use it too.
images:
  - name: cachetier
    newTag: 0.1.0
