apiVersion: v2
name: disklock
description: "One writer per shared volume: real disk locks for Kubernetes pods."
type: application
version: 0.1.0
appVersion: 0.1.0
# matchConditions, ValidatingAdmissionPolicy and appArmorProfile are all stable from 1.30.
kubeVersion: ">=1.30.0-0"
keywords: [storage, locking, fencing, nfs]
annotations:
  artifacthub.io/license: Apache-2.0
