"""Throwaway certificates, made with openssl."""

import ssl
import subprocess


class Authority:
    """Signs certificates for localhost. Its files are in `folder`, and their names start with `name`."""

    def __init__(self, folder, name="ca"):
        self.folder, self.name = folder, name
        self.certificate, self.key = self._make(name, name)

    def _make(self, file, subject, *options):
        certificate, key = self.folder / f"{file}.pem", self.folder / f"{file}.key"
        command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        command += ["-days", "2", "-subj", f"/CN={subject}", "-out", certificate, "-keyout", key, *options]
        subprocess.run(command, check=True, capture_output=True)
        return certificate, key

    def issue(self, name):
        """Returns the paths of a new certificate and its key."""
        extensions = ["subjectAltName=DNS:localhost,IP:127.0.0.1", "basicConstraints=critical,CA:FALSE"]
        options = [word for extension in extensions for word in ("-addext", extension)]
        return self._make(f"{self.name}-{name}", name, "-CA", self.certificate, "-CAkey", self.key, *options)

    def issue_version_1(self, name):
        """Without extensions, `openssl x509` makes the oldest kind, as many guides do."""
        certificate, key = self.folder / f"old-{name}.pem", self.folder / f"old-{name}.key"
        ask = ["openssl", "req", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}", "-keyout", key]
        request = subprocess.run(ask, check=True, capture_output=True).stdout
        sign = ["openssl", "x509", "-req", "-CA", self.certificate, "-CAkey", self.key, "-out", certificate]
        subprocess.run(sign, input=request, check=True, capture_output=True)
        return certificate, key

    def client(self, identity=None):
        context = ssl.create_default_context(cafile=self.certificate)
        if identity:
            context.load_cert_chain(*identity)
        return context
