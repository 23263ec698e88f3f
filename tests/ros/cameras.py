"""``python -m tests.ros.cameras PORT`` publishes the emulator's frames, as a lab's tracker does."""

import json
import socket
import sys

import rclpy
from motion_capture_tracking_interfaces.msg import NamedPose, NamedPoseArray
from rclpy.duration import Duration
from rclpy.qos import QoSProfile, ReliabilityPolicy

rclpy.init()
profile = QoSProfile(
    depth=1, reliability=ReliabilityPolicy.BEST_EFFORT, deadline=Duration(seconds=0.01)
)
poses = rclpy.create_node("cameras").create_publisher(NamedPoseArray, "/poses", profile)
with socket.socket(type=socket.SOCK_DGRAM) as frames:
    frames.connect(("127.0.0.1", int(sys.argv[1])))
    frames.send(b"subscribe")
    while True:
        message = NamedPoseArray()
        for name, values in json.loads(frames.recv(65536)).items():
            body = NamedPose(name=name)
            p, q = body.pose.position, body.pose.orientation
            p.x, p.y, p.z, q.x, q.y, q.z, q.w = map(float, values)
            message.poses.append(body)
        poses.publish(message)
