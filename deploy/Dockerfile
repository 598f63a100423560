# Offline, pass a base that was made locally and put wheels in wheels/: see deploy/offline.sh.
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PATH=/opt/peerwatt/bin:$PATH
RUN python3 -m venv /opt/peerwatt
# The brackets make wheels/ optional. If it holds wheels, no index is asked.
COPY pyproject.toml constraints.txt wheel[s] /setup/
WORKDIR /setup
RUN python -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb')); \
print(*p['build-system']['requires'], *p['project']['dependencies'], sep='\n')" > requirements.txt \
    && if ls ./*.whl > /dev/null 2>&1; then export PIP_NO_INDEX=1 PIP_FIND_LINKS=/setup; fi \
    && pip install --quiet --constraint constraints.txt --requirement requirements.txt
# Participants run without docstrings, which takes byte code of its own.
RUN python -m compileall -qq -j 0 -o 2 -x '/(pip|plotly|setuptools|tests)/' /opt/peerwatt
COPY . /source
RUN pip install --quiet --no-index --no-deps --no-build-isolation /source \
    && python -m compileall -qq -o 2 /opt/peerwatt/lib/python*/site-packages/peerwatt

FROM ${BASE}
COPY --from=build /opt/peerwatt /opt/peerwatt
# The official images have no byte code for the standard library, and a read-only container cannot keep any.
RUN python3 -c "import compileall, os, re; \
compileall.compile_dir(os.path.dirname(os.__file__), rx=re.compile('/(site-packages|tests?|idlelib)/'), quiet=2, \
optimize=[0, 2])" \
    && mkdir /node && chown 10001:10001 /node
ENV PATH=/opt/peerwatt/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
ENTRYPOINT ["peerwatt"]
