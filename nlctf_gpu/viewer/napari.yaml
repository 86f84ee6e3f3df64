name: nlctf-gpu
display_name: nlctf-gpu
contributions:
  commands:
    - id: nlctf-gpu.get_reader
      title: Open a scan, a result or material maps
      python_name: nlctf_gpu.viewer.reader:get_reader
  readers:
    - command: nlctf-gpu.get_reader
      filename_patterns: ["*.h5", "*.hdf5"]
      accepts_directories: false
