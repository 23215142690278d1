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

    def client(self, identity=None):
        context = ssl.create_default_context(cafile=self.certificate)
        if identity:
            context.load_cert_chain(*identity)
        return context
