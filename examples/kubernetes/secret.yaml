# The operator's token. The server refuses to start while it is empty. Fill it in, or in place of this file run:
#
#   kubectl create secret generic tenure-admin --from-literal=token="$(openssl rand -hex 32)"
apiVersion: v1
kind: Secret
metadata:
  name: tenure-admin
stringData:
  token: ""
