AWSTemplateFormatVersion: "2010-09-09"
Description: >-
  pse-dask on AWS Batch with EC2 Spot. The queue and the job definition take the stack's name.

Parameters:
  Image:
    Type: String
    Description: An x86-64 image built from cluster/docker/Dockerfile, in this account's ECR.
  InputBucket:
    Type: String
  InputPrefix:
    Type: String
    Default: ""
    Description: Jobs may read the photos, masks and manifests below this, such as photos/.
    AllowedPattern: ^([^/].*/)?$
    ConstraintDescription: must be empty, or end with a slash and not start with one
  OutputBucket:
    Type: String
  OutputPrefix:
    Type: String
    Default: maps/
    Description: Jobs may read, write and delete stores below this.
    AllowedPattern: ^([^/].*/)?$
    ConstraintDescription: must be empty, or end with a slash and not start with one
  Vpc:
    Type: AWS::EC2::VPC::Id
  Subnets:
    Type: List<AWS::EC2::Subnet::Id>
    Description: They must reach S3, ECR, ECS and CloudWatch Logs. More zones mean more Spot capacity.
  MaxCpus:
    Type: Number
    Default: 256
    MinValue: 1

Resources:
  JobRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: ecs-tasks.amazonaws.com}
            Action: sts:AssumeRole
            Condition:
              StringEquals:
                aws:SourceAccount: !Ref AWS::AccountId
      Policies:
        - PolicyName: photos-and-stores
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              # For whole buckets: S3 says "denied" for a missing object to whoever may not list.
              - Sid: List
                Effect: Allow
                Action: [s3:ListBucket]
                Resource:
                  - !Sub arn:${AWS::Partition}:s3:::${InputBucket}
                  - !Sub arn:${AWS::Partition}:s3:::${OutputBucket}
              - Sid: ReadPhotos
                Effect: Allow
                Action: [s3:GetObject]
                Resource: !Sub arn:${AWS::Partition}:s3:::${InputBucket}/${InputPrefix}*
              # A job deletes its lease when it ends.
              - Sid: WriteStores
                Effect: Allow
                Action: [s3:GetObject, s3:PutObject, s3:DeleteObject, s3:AbortMultipartUpload]
                Resource: !Sub arn:${AWS::Partition}:s3:::${OutputBucket}/${OutputPrefix}*

  # The machines' own role joins the ECS cluster, pulls the image and writes logs. It has no S3.
  InstanceRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: ec2.amazonaws.com}
            Action: sts:AssumeRole
      ManagedPolicyArns:
        - !Sub arn:${AWS::Partition}:iam::aws:policy/service-role/AmazonEC2ContainerServiceforEC2Role

  InstanceProfile:
    Type: AWS::IAM::InstanceProfile
    Properties:
      Roles: [!Ref InstanceRole]

  SecurityGroup:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: Nothing inbound. Tasks meet only in S3.
      VpcId: !Ref Vpc

  Machines:
    Type: AWS::Batch::ComputeEnvironment
    Properties:
      Type: MANAGED
      ComputeResources:
        Type: SPOT
        AllocationStrategy: SPOT_PRICE_CAPACITY_OPTIMIZED
        InstanceTypes: [c5, c6a, c6i, m5, m6a, m6i]
        MinvCpus: 0
        MaxvCpus: !Ref MaxCpus
        InstanceRole: !GetAtt InstanceProfile.Arn
        Subnets: !Ref Subnets
        SecurityGroupIds: [!Ref SecurityGroup]

  Queue:
    Type: AWS::Batch::JobQueue
    Properties:
      JobQueueName: !Ref AWS::StackName
      Priority: 1
      ComputeEnvironmentOrder:
        - Order: 1
          ComputeEnvironment: !Ref Machines

  Logs:
    Type: AWS::Logs::LogGroup
    DeletionPolicy: Delete
    UpdateReplacePolicy: Delete
    Properties:
      LogGroupName: !Sub /aws/batch/${AWS::StackName}
      RetentionInDays: 30

  # submit.py gives each step its own command and size.
  Job:
    Type: AWS::Batch::JobDefinition
    Properties:
      JobDefinitionName: !Ref AWS::StackName
      Type: container
      ContainerProperties:
        Image: !Ref Image
        JobRoleArn: !GetAtt JobRole.Arn
        Environment:
          - Name: AWS_DEFAULT_REGION
            Value: !Ref AWS::Region
        ResourceRequirements:
          - {Type: VCPU, Value: "1"}
          - {Type: MEMORY, Value: "2048"}
        LinuxParameters:
          InitProcessEnabled: true
        LogConfiguration:
          LogDriver: awslogs
          Options:
            awslogs-group: !Ref Logs
      RetryStrategy:
        Attempts: 10
        # The first match decides. What matches none, such as an S3 outage, is retried.
        EvaluateOnExit:
          - {OnStatusReason: Host EC2*, Action: RETRY}  # the Spot machine was taken back
          - {OnExitCode: "2", Action: EXIT}  # wrong usage
          - {OnExitCode: "3", Action: EXIT}  # finished, but too many images failed
