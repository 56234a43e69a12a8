project(
  'tfgd',
  'c',
  'cython',
  meson_version: '>=1.3',
  default_options: ['buildtype=release', 'c_std=c11'],
)

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
kernels = include_directories('src/tfgd/_kernels')
is_clang_cl = cc.get_id() == 'clang-cl'
is_windows = host_machine.system() == 'windows'

if get_option('libomp') == ''
  openmp = dependency('openmp', required: get_option('openmp'))
else
  # Meson would find Homebrew's libomp, which needs the newest macOS, or Visual Studio's, which may
  # not be passed on.
  libomp = meson.project_source_root() / get_option('libomp')
  openmp = declare_dependency(
    compile_args: ['-Xclang', '-fopenmp', '-I' + libomp / 'include'],
    dependencies: cc.find_library(is_windows ? 'libomp' : 'omp', dirs: libomp / 'lib'),
  )
  install_data(
    libomp / 'LICENSE.TXT',
    rename: 'LICENSE.libomp',
    install_dir: py.get_install_dir() / 'tfgd',
    install_tag: 'python-runtime',
  )
endif

# Never -ffast-math: it changes the float mode of the whole process.
float_args = ['-fopenmp-simd', '-ffp-contract=fast', '-fno-math-errno']

instruction_sets = {'baseline': []}
dispatch_args = []
# On Windows, MSVC has no vector types, and GCC does not align the stack for AVX.
has_vectors = is_windows ? cc.get_id().startswith('clang') : cc.get_argument_syntax() == 'gcc'
if host_machine.cpu_family() == 'x86_64' and has_vectors
  avx2 = ['-mavx2', '-mfma']
  avx512 = avx2 + ['-mavx512f', '-mavx512vl', '-mavx512dq', '-mprefer-vector-width=512']
  if is_clang_cl or cc.has_multi_arguments(avx512)
    instruction_sets += {'avx2': avx2, 'avx512': avx512}
    dispatch_args += '-DTFGD_X86_VECTORS'
  endif
endif

streams = []
foreach name, flags : instruction_sets
  args = []
  foreach flag : float_args + flags
    args += is_clang_cl ? '/clang:' + flag : cc.get_supported_arguments(flag)
  endforeach
  streams += static_library(
    'streams_' + name,
    'src/tfgd/_kernels/streams.c',
    c_args: args + ['-DKERNEL_TABLE=kernels_' + name],
    gnu_symbol_visibility: 'hidden',
    pic: true,
  )
endforeach

checks = get_option('boundscheck') ? 'True' : 'False'
py.extension_module(
  '_core',
  ['src/tfgd/_core.pyx', 'src/tfgd/_kernels/dispatch.c'],
  cython_args: [
    '-Xlanguage_level=3,cdivision=True,wraparound=False',
    '-Xboundscheck=@0@,initializedcheck=@0@'.format(checks),
    '--module-name=tfgd._core',
  ],
  c_args: dispatch_args + ['-DCYTHON_CCOMPLEX=0'],
  include_directories: kernels,
  link_with: streams,
  dependencies: [openmp, cc.find_library('m', required: false)],
  limited_api: '3.11',
  subdir: 'tfgd',
  install: true,
)

# Bytecode in the source tree would otherwise be installed too.
excluded = ['_kernels', '__pycache__']
foreach package : [
  'algebra',
  'api',
  'cli',
  'containers',
  'host',
  'io',
  'io/tables',
  'methods',
  'operators',
  'priors',
  'priors/groups',
  'priors/low_rank',
  'priors/relations',
  'priors/simple',
  'priors/smooth',
  'priors/standard',
  'problem',
  'run',
  'selection',
  'tubes',
  'uncertainty',
]
  excluded += package + '/__pycache__'
endforeach

install_subdir(
  'src/tfgd',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_files: ['_core.pyx'],
  exclude_directories: excluded,
)
