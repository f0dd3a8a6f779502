# Builds both examples against the hmatrix that $(PYTHON) imports.

PYTHON ?= python3
CFLAGS ?= -O2 -Wall
config = $(shell $(PYTHON) -c "import sysconfig; print(sysconfig.get_config_var('$1'))")
HMATRIX := $(shell $(PYTHON) -c "import hmatrix; print(hmatrix.get_include())")
INCLUDES := -I$(HMATRIX) -I$(call config,INCLUDEPY)
EMBED = -L$(call config,LIBDIR) -L$(call config,LIBPL) -Wl,-rpath,$(call config,LIBDIR) \
        -lpython$(call config,LDVERSION) $(call config,LIBS) $(call config,LINKFORSHARED)

all: host stepping.so

host: host.c
	$(CC) $(CFLAGS) $(INCLUDES) $< -o $@ $(EMBED) -pthread -lm

stepping.c: stepping.pyx
	$(PYTHON) -m cython -3 -I$(HMATRIX) $<

stepping.so: stepping.c
	$(call config,LDSHARED) $(CFLAGS) $(INCLUDES) -fPIC $< -o $@
